"""What a caller declares, `Penalty`, and how it becomes a regulariser and terms."""
