// For a plugin's status, metrics and dashboard panel.
export {};
