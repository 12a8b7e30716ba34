"""The child processes in which a web process labels and draws series."""

from services.queries.child_processes import ChildProcesses

# Networks are labelled one at a time, and so are pictures drawn. That leaves a child for the states of single stations.
labellers = ChildProcesses(3)
