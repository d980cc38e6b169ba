"""The paper's three experiments, as run by `almton reproduce`. docs/reproduction.md describes them."""
