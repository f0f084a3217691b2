"""What a model is shown: its input channels, the filling of gaps, and windows of scaled steps."""
