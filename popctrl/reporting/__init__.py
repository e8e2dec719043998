"""Views of a stored run: TensorBoard, figures, the page and the terminal."""
