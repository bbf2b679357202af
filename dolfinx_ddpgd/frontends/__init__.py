"""What people use on a model: the command line, tables, plots and the viewer."""
