"""A paper's experiments: schemes side by side over varied values, with tables and figures."""
