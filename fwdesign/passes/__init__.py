"""Work on the candidates, block by block: the tasks, and running them on threads."""
