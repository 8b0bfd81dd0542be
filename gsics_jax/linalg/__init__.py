"""Dense linear algebra and control flow. Every choice that depends on the platform is made here."""
