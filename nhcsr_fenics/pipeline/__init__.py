"""The method's steps on one medium, between the problem and the field."""
