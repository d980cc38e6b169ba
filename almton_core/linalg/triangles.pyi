# Only other compiled modules use its functions.
