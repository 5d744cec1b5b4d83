"""AI-REML and EM-REML: two optimisers over one evaluator of the restricted likelihood."""
