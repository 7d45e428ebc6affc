"""Each cell of a string: its capacity, and what balancing would win back."""
