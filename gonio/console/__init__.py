"""The operator's console in the browser, which `gonio serve` starts.

All state lives on the server, in one `controller.ConsoleController`, so that closing or reloading
a page disturbs nothing and two pages show the same. `server` and `views` are the web layer; the
other modules work without it.
"""
