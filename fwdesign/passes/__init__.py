"""Work done block by block: the tasks, and running them on threads."""
