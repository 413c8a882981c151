"""What is known of a linear map, A or D: its properties, its columns and its linear systems."""
