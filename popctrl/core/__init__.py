"""Sets, shapes, validation and errors: what every other package stands on."""
