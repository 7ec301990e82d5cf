"""The one loop that archives and live feeds share."""
