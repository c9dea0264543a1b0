"""One module for each format. ../registry.py lists them, and says which functions a module may have."""
