"""The paper's section VII, reproduced: its experiments, figures and claims."""
