"""The functions and classes that `import ctcli` gives. The commands call these same functions."""
