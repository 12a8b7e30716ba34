"""The edge of Groundstate: HTTP and the command line. Importing this loads nothing heavy."""
