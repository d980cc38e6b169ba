"""The public functions: arguments in, result out."""
