"""The kinds of model, what each costs, and the choice among them."""
