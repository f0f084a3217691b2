"""Each paper's claim, checked through its recipe. A module's docstring says how it is scaled down."""
