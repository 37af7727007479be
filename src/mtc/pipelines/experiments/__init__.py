"""The paper's studies, on whichever data are configured."""
