"""What is known of continuous variables without drawing them: closed forms and linear Gaussians."""
