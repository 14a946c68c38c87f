"""Plans for the next test, judged by their Fisher information at an earlier fit's values."""
