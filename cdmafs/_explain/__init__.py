"""The evidence for each feature: how much structure it holds, and what stands in for it."""
