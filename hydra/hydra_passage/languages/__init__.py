"""The input languages. Each has a module with `read(origin, folder) -> Model`, imported when it is needed."""
