"""Records of fits, and the tables, figures and pages made from them."""
