/** Loaded with --import. Every replica then blames its peers for a perfectly good ViewChange. */
import { Certifier } from "../../../dist/core/consensus/hybster/certifier.js";

Certifier.prototype.verifyPromise = () => false;
