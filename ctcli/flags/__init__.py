"""The flags of the commands, which are also Python's keywords and a settings file's keys.

They are checked here, whichever way they came. Nothing here imports PyTorch, so a mistake shows at
once.
"""
