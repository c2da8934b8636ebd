"""What the machine allows: cores, memory, and the thread pools of other libraries."""
