// Parts for the packet path.
export {};
