"""What the data cannot tell about a model that is otherwise valid."""
