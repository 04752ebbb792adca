"""Works out the cores, GPUs, memory and nodes that Slurm jobs ask for."""
