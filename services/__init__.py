"""Everything below the HTTP and command-line edge."""
