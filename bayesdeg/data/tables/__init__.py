"""From a file to columns of numbers, times and ids. Nothing here knows about degradation."""
