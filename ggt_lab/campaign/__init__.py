"""The loop that joins stages and labs, and the analyses that put the stages to other uses."""
