"""What happens to several stations at once."""
