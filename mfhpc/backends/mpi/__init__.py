"""The backend that runs tasks on the ranks of an MPI job."""
