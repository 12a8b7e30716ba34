"""The pages of docs/reference, written from the declarations that the server itself uses."""
