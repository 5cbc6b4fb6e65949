"""The table, the sentences and the page of the robustness study."""
