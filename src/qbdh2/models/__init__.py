"""The public faces of a model and of its solution. They check input, and delegate."""
