"""One module for each kind of file. Each only reshapes its file into `Sheet`s."""
