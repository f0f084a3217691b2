"""The compiled trainer. Importing any of its modules loads TensorFlow."""
