"""Tables and plots of runs, and the order in which named variables are shown."""
