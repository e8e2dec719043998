"""The checks of `popctrl check`, for components that users have written."""
