export { Storage as Cell } from "./storage.js";
