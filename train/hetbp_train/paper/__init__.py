"""The paper's experiments, figures and statements."""
