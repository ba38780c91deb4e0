"""What recordings need before atoms are learned: a baseline, and robust measures."""
