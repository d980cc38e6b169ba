# Only other compiled modules use its classes.
