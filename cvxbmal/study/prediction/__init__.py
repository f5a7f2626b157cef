"""What is expected of a row's score before it is labelled, by the model and by any assisting columns."""
