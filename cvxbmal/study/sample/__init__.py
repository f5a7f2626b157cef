"""The data alone: the settings, the rounds of labels, and the chance that each label had."""
