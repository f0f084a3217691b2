"""Each paper's claim, checked through its recipe. Each module says how it is scaled down."""
