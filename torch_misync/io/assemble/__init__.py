"""Between files and one graph: joining them, matching their nodes, and placing a solution in their frame."""
