"""The public library, and its shells for asyncio and blocking code."""
