"""Results as users see them. Each turns a question into a reward, and words any warning."""
