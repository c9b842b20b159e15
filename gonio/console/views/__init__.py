"""The console's page and its four views. Only these, and the server, import NiceGUI.

A view builds its elements once. The page then calls its `refresh` several times a second, which
copies the controller's state into them.
"""
