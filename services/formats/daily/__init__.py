"""The daily position files of the archives."""
